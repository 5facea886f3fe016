# Static routes, as smcroute has them. They work with or without a proxy in the same file.
routing:
  control-plane-protocols:
    static-multicast:
      route:  # the first that matches decides
        - {name: recorder, from: wan, source: 203.0.113.1, group: 232.1.1.1, to: [studio]}
        - {name: cameras, from: "cam*", group: 239.2.0.0/16, to: [studio, office]}
      join:  # without this, the provider sends nothing
        - {name: recorder, interface: wan, source: 203.0.113.1, group: 232.1.1.1}
      interface:
        - {name: office, ttl-threshold: 4}
