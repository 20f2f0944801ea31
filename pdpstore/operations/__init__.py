"""Operations that put the core and the optional features together: open, create, copy and audit."""
