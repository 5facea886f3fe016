# Each channel comes natively where the provider delivers it, and through an AMT tunnel where it does not.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            version: 3
            interface:
              - {interface-name: lan, explicit-tracking: true}
      - type: igmp-proxy
        name: provider
        igmp-proxy:
          interfaces:
            interface:
              - {name: wan, igmp-version: 3, priority: 1, silence-timeout: 1.5}  # longer than a join takes
              - {name: amt0, igmp-version: 3, priority: 255}
    amt:
      gateway:
        pseudo-interfaces:
          interface:
            - {name: amt0, relay-address: 192.0.2.1}
