from metalib.cli import main

raise SystemExit(main())
