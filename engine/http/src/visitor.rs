//! A connection's place in the pools of the HTTP port.

use crate::answer::Refusal;
use alea_engine::serving::{Limiter, Permit};
use std::net::IpAddr;

/// One connection. It is a stranger for as long as it only asks for reports, so that an operator
/// gets in however many clients there are. Many may hold one token, so the owner is the address.
pub(crate) struct Visitor {
    limiter: Limiter,
    address: IpAddr,
    /// The words to refuse it with, in place of the pool's.
    crowded: Option<&'static str>,
    pub(crate) place: Permit,
}

impl Visitor {
    pub(crate) fn arrive(
        limiter: Limiter,
        address: IpAddr,
        crowded: Option<&'static str>,
    ) -> Option<Self> {
        let place = Permit::new(limiter.strangers.admit(address).ok()?.into());
        Some(Self {
            limiter,
            address,
            crowded,
            place,
        })
    }

    /// For submitting, or reading a page.
    pub(crate) fn become_client(&self) -> Result<(), Refusal> {
        if self.place.is_in(&self.limiter.clients) {
            return Ok(());
        }
        let moved = self.place.move_to(&self.limiter.clients, self.address);
        moved.map_err(|words| Refusal::unavailable(self.crowded.unwrap_or(&words)))
    }

    /// For following the log, to the end of the connection.
    pub(crate) fn become_reader(&self) -> Result<(), Refusal> {
        let moved = self.place.move_to(&self.limiter.readers, self.address);
        moved.map_err(|words| Refusal::too_many(self.crowded.unwrap_or(&words)))?;
        self.place.keep_busy();
        Ok(())
    }

    pub(crate) fn is_reader(&self) -> bool {
        self.place.is_in(&self.limiter.readers)
    }

    /// A request has begun or ended.
    pub(crate) fn touch(&self) {
        if !self.is_reader() {
            self.place.touch();
        }
    }
}
