"""``python -m bayes_dcssl``."""

from bayes_dcssl.cli import main

main()
