"""The checks that "intact" rests on. `audit` chooses what to ask and writes the report; this package decides."""
