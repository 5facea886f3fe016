//! What this build has. Code that only reports on a missing driver asks here first, so that the optimiser drops it.

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub const AMT: bool = cfg!(feature = "amt");
pub const MPLS: bool = cfg!(feature = "mpls");
pub const MVPN: bool = cfg!(feature = "mvpn");
pub const PIM: bool = cfg!(feature = "pim");
pub const RESTCONF: bool = cfg!(feature = "restconf");

/// For a field on the control socket or in the restart state, which is null unless its driver is built.
pub fn serialize_if<const IS_BUILT: bool, T, S>(value: &T, serializer: S) -> Result<S::Ok, S::Error>
where
    T: Serialize,
    S: Serializer,
{
    if IS_BUILT {
        value.serialize(serializer)
    } else {
        serializer.serialize_none()
    }
}

/// The other end may be another build. What either of the two lacks has its default.
pub fn deserialize_if<'de, const IS_BUILT: bool, T, D>(deserializer: D) -> Result<T, D::Error>
where
    T: Default + Deserialize<'de>,
    D: Deserializer<'de>,
{
    if IS_BUILT {
        return Ok(Option::deserialize(deserializer)?.unwrap_or_default());
    }
    IgnoredAny::deserialize(deserializer)?;
    Ok(T::default())
}

#[cfg(test)]
mod tests {
    use serde_json::value::Serializer;

    use super::*;

    fn passed<const BY: bool, const TO: bool>(value: Vec<u8>) -> Vec<u8> {
        let json = serialize_if::<BY, _, _>(&value, Serializer).unwrap();
        deserialize_if::<TO, _, _>(json).unwrap()
    }

    #[test]
    fn any_two_builds_understand_each_other() {
        assert_eq!(passed::<true, true>(vec![7]), [7]);
        assert!(passed::<true, false>(vec![7]).is_empty());
        assert!(passed::<false, true>(vec![7]).is_empty());
        assert!(passed::<false, false>(vec![7]).is_empty());
    }
}
