import gc
import sys


def run() -> None:
    # Loading makes many objects and little garbage, and none needs collecting on the way out.
    gc.set_threshold(100_000)
    try:
        from .cli import main  # Loading takes long enough for a Ctrl-C to fall in it.

        main()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
