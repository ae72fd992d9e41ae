"""What is done with a finished run. Both the commands and `rain.Run` call these modules."""
