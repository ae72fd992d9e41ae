"""Profiles in tables, as people, spreadsheets and sounding archives save them."""
