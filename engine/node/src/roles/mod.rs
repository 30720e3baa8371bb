//! The roles. Each is started with the configuration and a struct of its own `Ports`, which are all
//! that it can reach. None imports another. The members role is in [`reconfig`](crate::reconfig).

pub(crate) mod agreement;
pub(crate) mod application;
pub(crate) mod network;
pub(crate) mod storage;
pub(crate) mod verify;
