"""Run the benchmarks one after another. Keep the machine otherwise idle."""

from importlib import import_module

from benchmarks import report

NAMES = ("methods", "passes", "fits", "defaults", "quality", "scale", "cluster", "optimizers")

if __name__ == "__main__":
    parser = report.parser(__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(NAMES)}")
    options = parser.parse_args()
    for name in set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark {name!r}; choose from {', '.join(NAMES)}")
    machine = report.machine("scipy", "pymanopt", "numba", "scikit-learn")
    report.publish("benchmarks.md", "machine", machine, write=options.write)
    for name in options.names or NAMES:
        import_module(f"benchmarks.{name}").main(options)
