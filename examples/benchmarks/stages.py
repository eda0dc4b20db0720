"""Where a job's time goes, by looking at every thread's stack twenty times a second."""

import sys
import threading
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

# A stack belongs to the first stage that one of its files or functions names.
STAGES = {
    "compiling": ("compiler.py", "mlir.py", "partial_eval.py"),
    "self-check": ("cautions.py",),
    "quadrature": ("whole_rule", "refinement.py", "_condensed_rule", "_fine_enough"),
    "features": ("features", "gram.py", "feature_chunks", "_at_events"),
    "choosing": ("screen.py", "choice.py", "search.py", "profile.py"),
    "first fits": ("first_draws",),
    "summaries": ("review.py",),
    "iterations": ("groups.py",),
    "hyperparameters": ("_draw_hyperparameters", "shapes.py"),
    "diagnostics": ("diagnostics.py",),
    "solver": ("descent.py",),
}


@contextmanager
def watched() -> Iterator[Counter]:
    looks: Counter = Counter()
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(0.05):
            for top in sys._current_frames().values():
                codes = [frame.f_code for frame, _ in traceback.walk_stack(top)]
                ours = any("bayes_hawkes" in code.co_filename for code in codes)
                waits = codes[0].co_filename.endswith(("threading.py", "memo.py"))
                if ours and not waits:
                    names = {name for code in codes for name in (code.co_name, code.co_filename.rpartition("/")[2])}
                    looks[next((stage for stage, marks in STAGES.items() if names.intersection(marks)), "other")] += 1

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield looks
    finally:
        finished.set()
        watcher.join()  # it holds frames with arrays, and freeing those while Python exits aborts the process


def largest(looks: Counter) -> str:
    return ", ".join(f"{stage} {count / looks.total():.0%}" for stage, count in looks.most_common(3))
