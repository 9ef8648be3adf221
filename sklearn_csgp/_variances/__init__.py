"""Learn, from a model's errors, where and how much its variances are off."""
