from cortigrasp.cli._main import main

raise SystemExit(main())
