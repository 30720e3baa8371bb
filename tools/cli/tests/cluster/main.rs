//! Real clusters of separate `alea` processes, driven through the command line.

mod bad_input;
mod commands;
mod crashes;
mod harness;
mod ordering;
