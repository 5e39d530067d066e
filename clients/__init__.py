"""What a person or a program uses: command line, subscriber, monitor, report and export."""
