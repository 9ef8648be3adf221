"""The fitted emulator: its data (`frozen`), its predictions (`evaluator`), its file (`saving`)."""
