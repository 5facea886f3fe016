# An AMT relay on the Internet. It joins on `core` what its gateways ask for, within the provider's own channels.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp-proxy
        name: core
        igmp-proxy:
          interfaces:
            interface:
              - {name: core, igmp-version: 3}
    amt:
      relay:
        addresses:
          address:
            - family: ipv4
              anycast-prefix: 198.51.100.100/32  # mcastd makes it local; your routers announce it
              local-address: 192.0.2.1
            - {family: ipv6, local-address: "2001:db8::1"}  # IPv4 streams reach IPv6 gateways too
        tunnel-limit: 5000
        channel-policy: our-channels
        relay-dns-resource-records:  # `mcastd show amt --zone` prints these for your DNS server
          record:
            - {source-address: 203.0.113.1, relay-type: ipv4-address, discovery-address: 198.51.100.100}
acls:
  acl:
    - name: our-channels
      type: ipv4-acl-type
      aces:
        ace:
          - name: television
            matches:
              ipv4: {source-ipv4-network: 203.0.113.0/24, destination-ipv4-network: 232.0.0.0/8}
            actions: {forwarding: accept}
