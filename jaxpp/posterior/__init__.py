"""What a fit returns: estimates, diagnostics and plots."""
