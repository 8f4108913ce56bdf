"""What a person looks at: `inspect`, plots and the progress bar."""
