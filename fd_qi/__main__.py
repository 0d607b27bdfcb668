"""``python -m fd_qi`` is the ``fd-qi`` command."""

from fd_qi.cli import main

raise SystemExit(main())
