"""Single cells as people and spreadsheets write them. Nothing here knows of tables."""
