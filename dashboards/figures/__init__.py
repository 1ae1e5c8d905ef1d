"""The plots and tables that the resident view and the report share, as SVG and HTML.

They carry classes and no styles, so one drawing serves both themes and paper.
"""
