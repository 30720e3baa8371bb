//! Real clusters of separate `alea` processes, driven through the command line.

mod auditing;
mod bad_input;
mod baselines;
mod chaos;
mod commands;
mod containers;
mod crashes;
mod crowds;
mod disks;
mod harness;
mod health;
mod hosts;
mod http;
mod linking;
mod links;
mod machine;
mod measuring;
mod operating;
mod ordering;
mod proxy;
mod recovery;
mod reloading;
mod soak;
mod typing;
mod upgrading;
mod web;
