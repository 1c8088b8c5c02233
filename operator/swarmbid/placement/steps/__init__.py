"""The steps of `decide`. Each adds to the plan. They know a method only by its interface and its policy."""
