//! Attributes that make tests of functions, through `macro_rules_attribute::apply`.

/// Makes a test of a function. Only `make test` runs it, and a plain `cargo test` says so.
#[macro_export]
macro_rules! scenario {
    ($(#[$attribute:meta])* fn $name:ident() $body:block) => {
        #[test]
        #[ignore = "needs root and multicast routing: run `make test`"]
        $(#[$attribute])*
        fn $name() {
            $crate::steady_kernel();
            $body
        }
    };
}

/// Makes the scenarios `name::ipv4` and `name::ipv6` of a function that takes the family.
#[macro_export]
macro_rules! both_families {
    ($(#[$attribute:meta])* fn $name:ident $($rest:tt)*) => {
        $(#[$attribute])* fn $name $($rest)*

        mod $name {
            $crate::scenario! { fn ipv4() { super::$name($crate::Family::Ipv4) } }
            $crate::scenario! { fn ipv6() { super::$name($crate::Family::Ipv6) } }
        }
    };
}
