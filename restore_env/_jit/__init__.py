"""Everything that touches numba. Each departure from its public interface has its measured reason beside it."""
