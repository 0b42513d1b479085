"""Tables of rows and columns: text, workbooks, data frames and Parquet."""
