# Television comes over fibre, and over DSL while the fibre is down. Radio always comes over DSL if it can.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            version: 3
            interface:
              - interface-name: lan
                explicit-tracking: true
                static-group:  # received even while nobody has joined
                  - {group-addr: 239.2.0.1, source-addr: "*"}
      - type: igmp-proxy
        name: providers
        igmp-proxy:
          interfaces:
            interface:
              - name: fibre
                igmp-version: 3
                priority: 10  # lower is better
                group-prefix: [232.0.0.0/8, 239.1.0.0/16]
              - name: dsl  # serves every group that no better upstream does
                igmp-version: 3
                priority: 20
