"""What a fit returns: results, tables, and remarks on them."""
