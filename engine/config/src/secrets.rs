//! Renewing, protecting and erasing a replica's secrets.

use std::path::Path;

use alea_crypto::SecretShare;
use rand::Rng;
use zeroize::Zeroizing;

use crate::document::Document;
use crate::files::{NewFile, erase};
use crate::keys::{CEREMONY, Keys, NEXT, SHARE, Secret};
use crate::{ConfigError, ReplicaConfig, permissions};

impl ReplicaConfig {
    /// Whether its share was made in this data directory, and no log has had it yet. If not, it
    /// may have signed with it, and then lost its disk.
    pub fn has_unused_share(&self) -> Result<bool, ConfigError> {
        Ok(self.share_in(&self.data.join(NEXT))?.is_some())
    }

    /// Makes its secret files private, and names those that were not.
    pub fn tighten_secrets(&self) {
        let own = [CEREMONY, NEXT, SHARE].map(|name| self.data.join(name));
        let named = [&self.secret_key].into_iter().chain(&self.http_token);
        named
            .chain(&own)
            .for_each(|path| permissions::tighten(path));
        if let Some((_, key)) = &self.http_tls {
            permissions::tighten_if_public(key);
        }
    }

    /// Erases the secrets of a replica that was removed and let go. Its link key would otherwise
    /// still pass for a member's with clients whose `cluster.toml` is from before.
    pub fn erase_secrets(&self) -> Result<(), ConfigError> {
        ([CEREMONY, NEXT, SHARE].iter()).try_for_each(|name| erase(&self.data.join(name)))?;
        let removed = [("removed", self.advertised.member.0.into())];
        NewFile::epoch_keys(self.secret_key.clone(), &removed, &[]).replace()
    }

    /// Refuses to wait for peers that its `cluster.toml` does not name: one that has lost its log,
    /// or whose key is of a later epoch, can go on only with others.
    pub fn check_not_alone(&self, has_lost_log: bool) -> Result<(), ConfigError> {
        let key = self.link_key.public();
        if self.cluster.replicas.iter().any(|it| it.link_key != key) {
            return Ok(());
        }
        let is_later = |keys: Keys| keys.share.is_some_and(|it| it.0 > self.cluster.epoch());
        match has_lost_log || is_later(Keys::load(&self.secret_key)?) {
            true => Err(ConfigError::new(format!(
                "cluster.toml is of epoch {}, and names no other member to get the log from\nIf the cluster has grown since, replace that file with what `alea member cluster --config replica.toml` prints at another member. A cluster of one cannot get a lost log back.",
                self.cluster.epoch()
            ))),
            false => Ok(()),
        }
    }

    /// The exchange secret for an attempt in its epoch. A new one replaces that of any other attempt.
    pub fn exchange_secret(&self, attempt: u64) -> Result<Secret, ConfigError> {
        let path = self.data.join(CEREMONY);
        let names = [("epoch", self.cluster.epoch().into()), ("attempt", attempt)];
        let keys = ["version", "epoch", "attempt", "exchange_secret"];
        // One that is damaged costs its attempt, like one that is lost, and does not stop the replica.
        if let Ok((file, _)) = Document::load_rules(&path, "a ceremony.key", &keys) {
            let is_named = |&(key, value)| file.number(key, 0..=u64::MAX).ok() == Some(Some(value));
            if let Ok(secret) = file.hex("exchange_secret")
                && names.iter().all(is_named)
            {
                return Ok(secret);
            }
        }
        let secret: Secret = Zeroizing::new(rand::rng().random());
        NewFile::epoch_keys(path, &names, &[("exchange_secret", secret.clone())]).replace()?;
        Ok(secret)
    }

    /// Stores its share for the next epoch, durably.
    pub fn store_next_share(&self, share: &SecretShare) -> Result<(), ConfigError> {
        let share = Some((self.cluster.epoch() + 1, share));
        Keys::file(self.data.join(NEXT), &self.link_key, share).replace()
    }

    /// Puts the present share, or none, in place of an earlier epoch's, and erases what that could
    /// be worked out from. Call it once the log is in the present epoch. The inner error says why
    /// `replica.key` stays as it was, which the replica can live with.
    pub fn settle_secrets(&self) -> Result<Result<(), ConfigError>, ConfigError> {
        let (epoch, data) = (self.cluster.epoch(), &self.data);
        let is_old = |path: &Path| Keys::share_at(path).map(|it| it.is_some_and(|it| it.0 < epoch));
        let share = Some((epoch, &self.secret_share)).filter(|_| self.has_share);
        let is_new = self.has_share && self.share_in(&self.secret_key)?.is_none();
        let mut rewritten = Ok(());
        if epoch > 0 && (is_new || is_old(&self.secret_key)?) {
            rewritten = Keys::file(self.secret_key.clone(), &self.link_key, share).replace();
        }
        match share.filter(|_| rewritten.is_err()) {
            Some(share) => Keys::file(data.join(SHARE), &self.link_key, Some(share)).replace()?,
            None if is_new || is_old(&data.join(SHARE))? => erase(&data.join(SHARE))?,
            None => {}
        }
        if self.has_unused_share()? || is_old(&data.join(NEXT))? {
            erase(&data.join(CEREMONY))?;
            erase(&data.join(NEXT))?;
        }
        Ok(rewritten)
    }
}
