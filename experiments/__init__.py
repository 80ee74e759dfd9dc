"""Studies that anyone can rerun. They use gpvoc's public interface only."""
