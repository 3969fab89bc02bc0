"""The autopilot's mathematics: who sees what, and always-valid evidence under changing shares."""
