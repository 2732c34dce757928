//! Runs a command that is too long for the replica's lock, on another thread.
//!
//! | The command | Runs on | Before its reply |
//! |---|---|---|
//! | [only reads](read) | a frozen state, which has caught up with all that the read must reflect | that state is durable |
//! | [may write](write) | the latest state, which stands still in the writer's turn | all before the turn is durable |

mod read;
mod source;
mod write;

pub use self::read::MAX_LONG_READS;
