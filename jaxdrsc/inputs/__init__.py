"""Files in: text, tables, outside formats, and drafts for `init`."""
