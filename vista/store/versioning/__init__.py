"""How anything is stored: format numbers, immutable versions, and who may publish one."""
