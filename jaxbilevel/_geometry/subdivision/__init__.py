"""The paper's faces, labels and chambers."""
