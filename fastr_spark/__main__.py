import sys

from fastr_spark.cli.main import main

sys.exit(main())
