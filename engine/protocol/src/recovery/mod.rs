//! Getting back what this replica missed or lost, and helping peers to.
//!
//! | It lacks | It turns to |
//! |---|---|
//! | The batch of a round that it has decided | [`gaps`] |
//! | The outcomes of rounds that peers have forgotten | [`history`] |
//! | More than peers keep | [`jump`], to one of the [`checkpoints`] |
//! | The blocks that it jumped over | [`backfill`] |
//! | Its disk | [`rejoin`], and all of the above |
//!
//! All of them ask through a [`fetch`], and [`answers`] is the peers' side of these.

mod answers;
mod backfill;
mod checkpoints;
mod fetch;
mod gaps;
mod history;
mod jump;
mod rejoin;
#[cfg(test)]
mod tests;

pub(crate) use answers::Answers;
pub(crate) use backfill::Backfill;
pub(crate) use checkpoints::Checkpoints;
pub(crate) use gaps::Gaps;
pub(crate) use history::CatchUp;
pub(crate) use jump::{Jump, Landing, Standpoint};
pub(crate) use rejoin::Rejoin;
