import sys


def run() -> None:
    try:
        from .cli import main  # Loading takes long enough for a Ctrl-C to fall in it.

        main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    run()
