"""What a fit shows while it runs: scikit-learn's printed lines, and a progress bar."""

from types import TracebackType

from rgmm.fitting.settings import Settings


class Reporter:
    """A context that holds the bar. It counts steps, whose number is not known in advance."""

    def __init__(self, settings: Settings) -> None:
        self._verbose, self._interval, self._bar = settings.verbose, settings.verbose_interval, None
        if settings.progress:
            # A text bar needs no widgets, so it renders in every terminal and notebook front end.
            from tqdm import tqdm

            self._bar = tqdm(desc="search", unit=" steps")

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, name: str) -> None:
        if self._bar is not None:
            self._bar.set_description(name)

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def say(self, line: str) -> None:
        if self._verbose:
            print(line)

    def iteration(self, costs: list[float]) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"cost={costs[-1]:.8g}", refresh=False)
        if self._verbose and (iteration := len(costs) - 1) % self._interval == 0:
            detail = f"\t cost {costs[-1]:.6f}\t change {costs[-1] - costs[-2]:.2e}"
            print(f"  Iteration {iteration}{detail if self._verbose >= 2 else ''}")
