"""The command line. It calls only the public interface."""
