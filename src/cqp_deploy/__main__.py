from cqp_deploy.cli import main

main()
