//! Safe wrappers over blst. All of this crate's `unsafe` is here.

use std::ops::{Add, Mul, Neg, Sub};
use std::ptr::null;
use std::sync::LazyLock;

use blst::*;
use zeroize::{Zeroize, Zeroizing};

/// Bits in the order of the groups.
const SCALAR_BITS: usize = 255;
/// Lines in one Miller loop over BLS12-381.
const MILLER_LINES: usize = 68;

/// Calls a blst function whose first argument is its result.
macro_rules! compute {
    ($function:ident($($argument:expr),*)) => {{
        let mut result = Default::default();
        // SAFETY: `result` is a live value of the type that the function writes. Callers pass
        // references, or pointers to as many elements as the length passed beside them.
        unsafe { $function(&mut result, $($argument),*) };
        result
    }};
}

/// An integer modulo the order of the groups.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Scalar(blst_fr);

impl Scalar {
    pub fn from_u64(value: u64) -> Self {
        let limbs = [value, 0, 0, 0];
        Self(compute!(blst_fr_from_uint64(limbs.as_ptr())))
    }

    /// Reads big-endian bytes of any length, reduced modulo the order.
    pub fn reduce(bytes: &[u8]) -> Self {
        let scalar: blst_scalar = compute!(blst_scalar_from_be_bytes(bytes.as_ptr(), bytes.len()));
        Self(compute!(blst_fr_from_scalar(&scalar)))
    }

    pub fn inverse(self) -> Self {
        Self(compute!(blst_fr_inverse(&self.0)))
    }

    fn canonical(&self) -> blst_scalar {
        compute!(blst_scalar_from_fr(&self.0))
    }

    pub fn to_le_bytes(self) -> [u8; 32] {
        self.canonical().b
    }

    pub fn to_be_bytes(self) -> Zeroizing<[u8; 32]> {
        let mut bytes = Zeroizing::new(self.to_le_bytes());
        bytes.reverse();
        bytes
    }

    /// The length of the number in bits. Not constant-time: for public values only.
    pub fn bits(self) -> usize {
        let bytes = self.to_le_bytes();
        let top = bytes.iter().rposition(|&byte| byte != 0);
        top.map_or(0, |top| 8 * top + 8 - bytes[top].leading_zeros() as usize)
    }
}

impl Zeroize for Scalar {
    fn zeroize(&mut self) {
        self.0.l.zeroize();
    }
}

impl Add for Scalar {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(compute!(blst_fr_add(&self.0, &other.0)))
    }
}

impl Sub for Scalar {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(compute!(blst_fr_sub(&self.0, &other.0)))
    }
}

impl Mul for Scalar {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self(compute!(blst_fr_mul(&self.0, &other.0)))
    }
}

impl Neg for Scalar {
    type Output = Self;
    fn neg(self) -> Self {
        Self(compute!(blst_fr_cneg(&self.0, true)))
    }
}

/// A point of the curve that signatures are on.
#[derive(Clone, Copy)]
pub struct G1(blst_p1_affine);

impl G1 {
    fn affine(point: &blst_p1) -> Self {
        Self(compute!(blst_p1_to_affine(point)))
    }

    fn projective(&self) -> blst_p1 {
        compute!(blst_p1_from_affine(&self.0))
    }

    pub fn hash(tag: &str, message: &[u8]) -> Self {
        let (bytes, length) = (message.as_ptr(), message.len());
        let point = compute!(blst_hash_to_g1(
            bytes,
            length,
            tag.as_ptr(),
            tag.len(),
            null(),
            0
        ));
        Self::affine(&point)
    }

    /// A finite point on the curve, which may lie outside the prime-order subgroup.
    pub fn decompress(bytes: &[u8; 48]) -> Option<Self> {
        let point = Self(min_sig::Signature::uncompress(bytes).ok()?.into());
        (!point.is_infinity()).then_some(point)
    }

    /// A finite point of the prime-order subgroup.
    pub fn decompress_checked(bytes: &[u8; 48]) -> Option<Self> {
        Self::decompress(bytes).filter(Self::is_proper)
    }

    /// Whether it is a finite point of the prime-order subgroup.
    pub fn is_proper(&self) -> bool {
        !self.is_infinity() && min_sig::Signature::from(self.0).subgroup_check()
    }

    pub fn compress(&self) -> [u8; 48] {
        min_sig::Signature::from(self.0).compress()
    }

    fn is_infinity(&self) -> bool {
        // SAFETY: the argument is a reference.
        unsafe { blst_p1_affine_is_inf(&self.0) }
    }

    pub fn negated(mut self) -> Self {
        self.0.y = compute!(blst_fp_cneg(&self.0.y, true));
        self
    }

    /// Multiplies in constant time.
    pub fn times(&self, scalar: &Scalar) -> Self {
        let (point, scalar) = (self.projective(), scalar.canonical());
        let product: blst_p1 = compute!(blst_sign_pk_in_g2(&point, &scalar));
        Self::affine(&product)
    }

    /// The sum of each point times its weight: `bits` bits, padded to little-endian bytes.
    pub fn weighted_sum(points: &[Self], weights: &[u8], bits: usize) -> Self {
        assert!(bits > 0 && weights.len() == points.len() * bits.div_ceil(8));
        let points = Vec::from_iter(points.iter().map(|point| point.0));
        Self::affine(&points.mult(weights, bits))
    }
}

/// A point of the same curve, in the form that adds without a division.
#[derive(Clone, Copy, Default)]
pub struct Projective(blst_p1);

impl Projective {
    pub fn is_infinity(&self) -> bool {
        // SAFETY: the argument is a reference.
        unsafe { blst_p1_is_inf(&self.0) }
    }
}

impl From<G1> for Projective {
    fn from(point: G1) -> Self {
        Self(point.projective())
    }
}

impl From<Projective> for G1 {
    fn from(point: Projective) -> Self {
        Self::affine(&point.0)
    }
}

impl Add for Projective {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(compute!(blst_p1_add_or_double(&self.0, &other.0)))
    }
}

impl Sub for Projective {
    type Output = Self;
    fn sub(self, mut other: Self) -> Self {
        other.0.y = compute!(blst_fp_cneg(&other.0.y, true));
        Self(compute!(blst_p1_add_or_double(&self.0, &other.0)))
    }
}

/// A point of the group that public keys are in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct G2(blst_p2_affine);

impl G2 {
    fn affine(point: &blst_p2) -> Self {
        Self(compute!(blst_p2_to_affine(point)))
    }

    /// The generator times `secret`, in constant time.
    pub fn public_key(secret: &Scalar) -> Self {
        let secret = secret.canonical();
        Self::affine(&compute!(blst_sk_to_pk_in_g2(&secret)))
    }

    /// A finite point of the prime-order subgroup.
    pub fn decompress_checked(bytes: &[u8; 96]) -> Option<Self> {
        Some(Self(min_sig::PublicKey::key_validate(bytes).ok()?.into()))
    }

    pub fn compress(&self) -> [u8; 96] {
        min_sig::PublicKey::from(self.0).compress()
    }

    pub fn is_infinity(&self) -> bool {
        // SAFETY: the argument is a reference.
        unsafe { blst_p2_affine_is_inf(&self.0) }
    }

    /// The point times 2 to the power of `bits`.
    pub fn shifted(&self, bits: usize) -> Self {
        let mut point: blst_p2 = compute!(blst_p2_from_affine(&self.0));
        for _ in 0..bits {
            point = compute!(blst_p2_double(&point));
        }
        Self::affine(&point)
    }

    /// As [`G1::weighted_sum`].
    pub fn weighted_sum(points: &[Self], weights: &[u8], bits: usize) -> Self {
        assert!(bits > 0 && weights.len() == points.len() * bits.div_ceil(8));
        let points = Vec::from_iter(points.iter().map(|point| point.0));
        Self::affine(&points.mult(weights, bits))
    }

    /// The sum of each point times a full-width scalar.
    pub fn combination(points: &[Self], scalars: &[Scalar]) -> Self {
        let weights: Vec<u8> = scalars.iter().flat_map(|s| s.to_le_bytes()).collect();
        Self::weighted_sum(points, &weights, SCALAR_BITS)
    }

    /// Whether this key signed the message that hashes to `hashed`.
    pub fn signed(&self, hashed: &G1, signature: &G1) -> bool {
        !self.is_infinity()
            && !hashed.is_infinity()
            && matches_signature(&blst_fp12::miller_loop(&self.0, &hashed.0), signature)
    }
}

/// A public key with its half of the Miller loop done in advance.
#[derive(Clone)]
pub struct Prepared(Box<[blst_fp6; MILLER_LINES]>);

impl Prepared {
    pub fn new(key: &G2) -> Self {
        let mut lines = Box::new([blst_fp6::default(); MILLER_LINES]);
        // SAFETY: blst writes exactly MILLER_LINES elements.
        unsafe { blst_precompute_lines(lines.as_mut_ptr(), &key.0) };
        Self(lines)
    }

    fn miller_loop(&self, point: &G1) -> blst_fp12 {
        compute!(blst_miller_loop_lines(self.0.as_ptr(), &point.0))
    }

    /// Whether this key signed the message that hashes to `hashed`.
    pub fn signed(&self, hashed: &G1, signature: &G1) -> bool {
        !hashed.is_infinity() && matches_signature(&self.miller_loop(hashed), signature)
    }
}

/// Whether `signature`, paired with the generator, equals the pairing begun in `expected`.
/// The two share one final exponentiation.
fn matches_signature(expected: &blst_fp12, signature: &G1) -> bool {
    static GENERATOR: LazyLock<Prepared> =
        LazyLock::new(|| Prepared::new(&G2::public_key(&Scalar::from_u64(1))));
    !signature.is_infinity() && blst_fp12::finalverify(expected, &GENERATOR.miller_loop(signature))
}
