"""For MkDocs, so that the same pages read well as a site and in a repository's browser."""


def on_page_markdown(markdown, **_):
    """A bar in a table's code needs a backslash in the browser, and would show it on the site."""
    return markdown.replace("\\|", "|")
