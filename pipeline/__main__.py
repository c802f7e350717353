"""Where the `ogam` command starts. Left alone, the garbage collector would take a third of a short one."""

import atexit
import gc
import runpy
import sys


def main() -> None:
    if sys.platform == "win32":
        print(
            "error: The ogam command runs on Linux and macOS, whose file locks and signals it needs. On "
            "Windows, run it in WSL (`wsl --install`) or in a container.",
            file=sys.stderr,
        )
        sys.exit(2)
    gc.set_threshold(20_000)  # or it would walk the libraries many times while they are imported
    atexit.register(gc.freeze)  # and again, as they are unloaded
    from .cli import app

    app.main()


if __name__ == "__main__":
    # Under the private name, so that compiled loops are cached under one name whichever way it starts.
    runpy.run_module("ogam", run_name="__main__")
