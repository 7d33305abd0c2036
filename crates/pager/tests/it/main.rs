//! The pager's promises, tested through its public interface.

mod commit;
mod storage;
