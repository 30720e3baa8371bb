//! Real clusters of separate `alea` processes, driven through the command line.

mod auditing;
mod bad_input;
mod baselines;
mod chaos;
mod commands;
mod crashes;
mod harness;
mod hosts;
mod http;
mod links;
mod measuring;
mod operating;
mod ordering;
mod proxy;
mod recovery;
