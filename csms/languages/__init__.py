"""The languages of pages, emails, printed documents and chargers' displays. Logs and the command line are English.

- `codes`: which languages there are. Each but English is one gettext file in `catalogues`.
- `language`: a `Language` translates texts and messages with that file.
- `formats`: numbers, money, dates and times as a language writes them.
- `choice`: which language a person gets.
- `displays`: a message as a charger's display can show it.
- `templates`: what an HTML template may call to use all this.
"""
