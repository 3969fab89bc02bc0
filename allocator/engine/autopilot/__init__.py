"""The kind of program that earns the most from its candidates, and proves what it earned."""
