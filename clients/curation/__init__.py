"""A capture as the examiner sees it: the automatic result with their edits on top."""
