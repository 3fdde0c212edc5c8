from pkn.cli import main

raise SystemExit(main())
