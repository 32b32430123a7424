"""A lower bound on the weighted delay of any secure plan. Each module states rules that every such plan keeps."""
