"""What a fit shows while it runs: scikit-learn's printed lines, and a progress bar."""

from collections.abc import Callable
from types import TracebackType

# A text bar needs no widgets, so it renders in every terminal and notebook front end.
from tqdm import tqdm

from rgmm.fitting.settings import Settings


class Progress:
    """A context that holds the bar. It counts steps, whose number is not known in advance.

    `watch` gets the stage's name at each step, for a caller with a bar of its own.
    """

    def __init__(self, settings: Settings, watch: Callable[[str], None] | None = None) -> None:
        self._settings = settings
        self._watch = watch
        self._stage = "search"
        self._bar: tqdm | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, name: str) -> None:
        """The first stage opens the bar, so a stream's short steps leave none behind."""
        self._stage = name
        if self._bar is not None:
            self._bar.set_description_str(name)
        elif self._settings.progress:
            # The search's steps are far quicker than the fit's, so their rate must not be kept.
            self._bar = tqdm(desc=name, unit=" steps", miniters=1)

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update()
        if self._watch:
            self._watch(self._stage)

    def say(self, line: str) -> None:
        if self._settings.verbose:
            print(line)

    def iteration(self, costs: list[float]) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"cost={costs[-1]:.8g}", refresh=False)
        verbose = self._settings.verbose
        iteration = len(costs) - 1
        if verbose and iteration % self._settings.verbose_interval == 0:
            detail = f"\t cost {costs[-1]:.6f}\t change {costs[-1] - costs[-2]:.2e}"
            print(f"  Iteration {iteration}{detail if verbose >= 2 else ''}")
