//! Each way in which taking a routing table fails, as advice.
#![forbid(unsafe_code)]

use std::io;

use socket2::Domain;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("this kernel cannot route {family} multicast; boot one built with {option}, as Debian's kernels are")]
    Unsupported { family: &'static str, option: &'static str },
    #[error("{capability} is missing; run mcastd as root, or grant it CAP_NET_ADMIN and CAP_NET_RAW")]
    MissingCapability { capability: &'static str },
    #[error(
        "another multicast routing daemon already holds the kernel's {family} table; \
         stop it (igmpproxy, omcproxy, smcroute, pimd or a second mcastd)"
    )]
    Rival { family: &'static str },
    #[error("cannot open the {family} multicast routing socket: {source}")]
    Other { family: &'static str, source: io::Error },
}

#[derive(Clone, Copy)]
pub(crate) enum Step {
    Socket,
    Table,
    Init,
}

impl Step {
    fn capability(self) -> &'static str {
        match self {
            Self::Socket => "CAP_NET_RAW",
            Self::Table | Self::Init => "CAP_NET_ADMIN",
        }
    }

    fn kernel_option(self, domain: Domain) -> &'static str {
        match (self, domain) {
            (Self::Table, Domain::IPV4) => "CONFIG_IP_MROUTE_MULTIPLE_TABLES",
            (Self::Table, _) => "CONFIG_IPV6_MROUTE_MULTIPLE_TABLES",
            (_, Domain::IPV4) => "CONFIG_IP_MROUTE",
            (_, _) => "CONFIG_IPV6_MROUTE",
        }
    }
}

impl OpenError {
    pub(crate) fn new(domain: Domain, step: Step, source: io::Error) -> Self {
        let family = if domain == Domain::IPV4 { "IPv4" } else { "IPv6" };
        match source.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Self::MissingCapability {
                capability: step.capability(),
            },
            Some(libc::ENOPROTOOPT | libc::EOPNOTSUPP | libc::EAFNOSUPPORT) => Self::Unsupported {
                family,
                option: step.kernel_option(domain),
            },
            Some(libc::EADDRINUSE) => Self::Rival { family },
            _ => Self::Other { family, source },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_errno_names_its_cause() {
        let advice =
            |domain, step, errno| OpenError::new(domain, step, io::Error::from_raw_os_error(errno)).to_string();
        assert!(advice(Domain::IPV4, Step::Init, libc::ENOPROTOOPT).contains("CONFIG_IP_MROUTE,"));
        assert!(advice(Domain::IPV6, Step::Table, libc::ENOPROTOOPT).contains("CONFIG_IPV6_MROUTE_MULTIPLE_TABLES"));
        assert!(advice(Domain::IPV4, Step::Socket, libc::EPERM).starts_with("CAP_NET_RAW is missing"));
        assert!(advice(Domain::IPV4, Step::Init, libc::EACCES).starts_with("CAP_NET_ADMIN is missing"));
        assert!(advice(Domain::IPV6, Step::Init, libc::EADDRINUSE).contains("another multicast routing daemon"));
    }
}
