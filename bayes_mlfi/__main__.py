"""``python -m bayes_mlfi``."""

from bayes_mlfi.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
