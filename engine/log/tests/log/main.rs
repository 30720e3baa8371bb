//! The log's promises, checked against a plain model of its records.

mod crashes;
mod damage;
mod filling;
mod golden;
mod model;
mod pruning;
mod serving;
