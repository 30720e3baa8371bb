//! The log's promises, checked against a plain model of its records.

mod crashes;
mod damage;
mod filling;
mod golden;
mod growing;
mod model;
mod pruning;
mod serving;
