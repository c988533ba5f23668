"""Design MRI k-space sampling patterns from exemplar scans."""
