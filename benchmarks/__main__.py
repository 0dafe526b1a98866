"""Run the benchmarks one after another. Keep the machine otherwise idle."""

import sys
import traceback
from importlib import import_module

from benchmarks import report

# The sections behind the README's figures come first.
HEADLINE = "first defaults embeddings wide start clusters estimates passes"
FURTHER = "mclust structures inference strays choice solvers quality missing loops optimizers"
PAGES = {
    **dict.fromkeys(f"{HEADLINE} {FURTHER}".split(), "benchmarks.md"),
    "scale": "large-data.md",
    "cluster": "large-data.md",
}


def main():
    parser = report.parser(__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(PAGES)}")
    options = parser.parse_args()
    if unknown := sorted(set(options.sections) - set(PAGES)):
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(PAGES)}")
    pages = {name: PAGES[name] for name in options.sections or PAGES}
    report.prepare(parser, options, pages)
    failed = []
    for name, page in pages.items():
        try:
            report.publish(page, name, import_module(f"benchmarks.{name}").measure, options)
        except Exception:  # one broken peer should not cost the rest of a long run
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
