from lshdask.cli import main

raise SystemExit(main())
